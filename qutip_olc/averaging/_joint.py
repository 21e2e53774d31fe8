"""Several averages on the same random numbers, so that their differences have little noise.

They become one job, whose features are those of all of them side by side.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from .._checks import Array
from ._job import Estimator, Job, Sampler


class _JointEstimator(Estimator):
    """The leading outputs of several estimators that have one group each.

    The features of part k lie between ``edges[k]`` and ``edges[k + 1]``.
    """

    def __init__(self, parts: Sequence[Estimator], n_outputs: int) -> None:
        self.parts = parts
        self._n_outputs = n_outputs
        self.edges = np.cumsum([0, *(part.width for part in parts)])
        self.width = int(self.edges[-1])

    def outputs(self, mean: Array) -> tuple[Array, Array]:
        values = []
        jacobians = []
        for part, own_mean in zip(
            self.parts, np.split(mean, self.edges[1:-1], axis=1), strict=True
        ):
            own_values, own_jacobian = part.outputs(own_mean)
            values.append(own_values[0, : self._n_outputs])
            jacobians.append(own_jacobian[0, : self._n_outputs])
        return np.concatenate(values)[None], linalg.block_diag(*jacobians)[None]


class _JointSampler(Sampler):
    """One stratum of each job that has it, by the job's number. The others' features are zero."""

    def __init__(
        self, members: dict[int, Sampler], main_edges: Array, control_edges: Array
    ) -> None:
        self._members = members
        self._main_edges = main_edges
        self._control_edges = control_edges
        heaviest = max(members.values(), key=lambda member: member.share)
        for name in (
            "share",
            "spread",
            "size",
            "kurtosis",
            "is_weighted",
            "is_noisy",
            "units",
            "net_units",
            "reproducibility",
        ):
            setattr(self, name, getattr(heaviest, name))

    def _side_by_side(self, parts: dict[int, Array], edges: Array) -> Array:
        """Return the members' features in their places, each weighted by its own share."""
        n_samples = len(next(iter(parts.values())))
        features = np.zeros((n_samples, 1, edges[-1]))
        for k, part in parts.items():
            features[..., edges[k] : edges[k + 1]] = part * (self._members[k].share / self.share)
        return features

    def samples(self, start: int, stop: int, with_control: bool) -> Array:
        main_parts = {}
        control_parts = {}
        for k, member in self._members.items():
            main_width = self._main_edges[k + 1] - self._main_edges[k]
            features = member.samples(start, stop, with_control)
            main_parts[k], control_parts[k] = np.split(features, [main_width], axis=2)
        main = self._side_by_side(main_parts, self._main_edges)
        if not with_control:
            return main
        return np.concatenate(
            [main, self._side_by_side(control_parts, self._control_edges)], axis=2
        )

    def nets(self, start: int, stop: int) -> Array:
        parts = {k: member.nets(start, stop) for k, member in self._members.items()}
        return self._side_by_side(parts, self._control_edges)

    def cost(self, with_main: bool, with_control: bool) -> float:
        return sum(member.cost(with_main, with_control) for member in self._members.values())


def joint_job(
    jobs: Sequence[Job], samplers: Sequence[Mapping[int, Sampler]], n_outputs: int
) -> Job:
    """Return one job for all. ``samplers`` has each stratum's, by the number of their job."""
    main = _JointEstimator([job.main for job in jobs], n_outputs)
    control = _JointEstimator([job.control for job in jobs if job.control], n_outputs)
    joint = [_JointSampler(dict(members), main.edges, control.edges) for members in samplers]
    if not all(job.control for job in jobs):
        return Job(joint, main)
    means = [job.control_mean for job in jobs if job.control_mean is not None]
    control_mean = np.hstack(means) if len(means) == len(jobs) else None
    return Job(joint, main, control, control_mean, any(job.needs_control for job in jobs))


def estimators_of(job: Job, index: int) -> list[Estimator]:
    """Return the estimators that one of the joined jobs has brought."""
    both = (job.main, job.control)
    return [joint.parts[index] for joint in both if isinstance(joint, _JointEstimator)]


def features_of(job: Job, index: int) -> slice:
    """Return the places of one of the joined jobs among the main features."""
    assert isinstance(job.main, _JointEstimator)
    return slice(job.main.edges[index], job.main.edges[index + 1])
