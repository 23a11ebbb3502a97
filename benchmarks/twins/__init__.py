"""Our networks in PyTorch, built from our variables so that the two can be shown to be equal.

Each takes (params, dropout rate) and then (signal, meta), as ours do. Convolutional ones are 2-D
throughout, since only then can PyTorch keep the channels last.
"""
