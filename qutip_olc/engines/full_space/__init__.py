"""Kets of all 2ᴺ states, without noise.

Start with `_head_and_tail`, which both engines share: `_dense` for few atoms, and `_chebyshev`.
"""
