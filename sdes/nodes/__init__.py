"""Intervals joined at nodes, with something seen at some nodes: a series or a tree.

One backward filter and one forward sampler give the likelihood and the hidden paths. States are
matrices of points by axes. Shapes have two or three axes, and every other model has one.
"""
