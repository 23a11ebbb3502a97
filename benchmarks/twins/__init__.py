"""Our networks in PyTorch, built from our weights so that their outputs can be checked as equal.

Each takes (params, dropout rate) and then (signal, meta), as ours do. Convolutional ones are 2-D
throughout, since only then can PyTorch keep the channels last.
"""
