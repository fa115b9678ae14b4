"""The same picture as for any reconstruction."""

from gradnet_platform._pictures.figures.reconstruction import figure

__all__ = ["figure"]
