"""Kets of all 2ᴺ states, without noise.

Start with `_head_and_tail`, which all share: `_dense` for few atoms, `_chebyshev` for many kets
of more, and `_one_ket`.
"""
