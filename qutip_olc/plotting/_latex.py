"""Tables as LaTeX that pdflatex compiles without any package."""

import re
import unicodedata
from collections.abc import Sequence

_GREEK = (
    "αalpha βbeta γgamma δdelta εvarepsilon ϵepsilon ζzeta ηeta θtheta ϑvartheta ιiota κkappa "
    "λlambda μmu µmu νnu ξxi πpi ρrho σsigma ςvarsigma τtau υupsilon φvarphi ϕphi χchi ψpsi "
    "ωomega ΓGamma ΔDelta ∆Delta ΘTheta ΛLambda ΞXi ΠPi ΣSigma ΥUpsilon ΦPhi ΨPsi ΩOmega"
)
_SIGNS = (
    "±pm ∓mp ×times ·cdot ⋅cdot ≈approx ∼sim ≤leq ≥geq ≠neq ∝propto ∞infty √surd ∂partial "
    "→rightarrow ←leftarrow ↑uparrow ↓downarrow ⟨langle ⟩rangle ħhbar ℏhbar ℓell ⊥perp ∥parallel"
)
# LaTeX has no commands for the Greek letters that look like Latin ones.
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)
_COMMANDS = (
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*"}  # They would be arguments of the line break before.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"}
    | {"−": "$-$", "–": "--", "—": "---", "°": r"$^\circ$", "′": "$'$", "…": r"\ldots{}"}
    | {"‘": "`", "’": "'", "“": "``", "”": "''", "ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}"}
    | {entry[0]: f"$\\{entry[1:]}$" for entry in f"{_GREEK} {_SIGNS}".split()}
    | _LIKE_LATIN
)


def escaped(text: str) -> str:
    """Return LaTeX in plain ASCII that prints a text as it is."""
    composed = unicodedata.normalize("NFC", " ".join(text.split()))
    letters_with_accents = re.findall(".[\u0300-\u036f]*", composed)
    return "".join(map(_escaped_character, letters_with_accents))


def _escaped_character(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if character.isascii() and character.isprintable():
        return character
    base, *accents = list(unicodedata.normalize("NFD", character))
    if accents and all(accent in _ACCENTS for accent in accents):
        latex = _escaped_character(base)
        for accent in accents:
            latex = f"\\{_ACCENTS[accent]}{{{latex}}}"
        return latex
    # Unicode knows which plain characters a superscript, a subscript or a ligature stands for.
    plain = unicodedata.normalize("NFKC", character)
    if plain != character:
        form = unicodedata.decomposition(character[0])
        if form.startswith("<super>"):
            return rf"\textsuperscript{{{escaped(plain)}}}"
        if form.startswith("<sub>"):
            return rf"\textsubscript{{{escaped(plain)}}}"
        return escaped(plain)
    return "".join(f"{{[}}U+{ord(part):04X}{{]}}" for part in character)


def as_latex(title: str, columns: dict[str, Sequence[str]], notes: list[str]) -> str:
    """Return a tabular, with the title and the notes as comments before it."""

    def row(cells: Sequence[str]) -> str:
        return " & ".join(map(escaped, cells)) + r" \\"

    comments = ["% " + escaped(text) for text in (title, *notes)]
    alignment = "l" + "r" * (len(columns) - 1)
    lines = [
        *comments,
        rf"\begin{{tabular}}{{{alignment}}}",
        r"\hline",
        row(list(columns)),
        r"\hline",
        *map(row, zip(*columns.values(), strict=True)),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
