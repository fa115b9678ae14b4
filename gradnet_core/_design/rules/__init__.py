"""The rules on a network, one to a file.

A rule is a light view of a design space. It has its check (`holds`), its part in the map from
parameters (`fit`), and its part in a bound (`best`). None imports torch, so that a space can be
refused without waiting for it.
"""
