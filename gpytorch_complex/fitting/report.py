"""Released pickles name this module. Its classes are now in `search.results.report`."""

from .._compat.old_pickles import moved_classes

__getattr__ = moved_classes(__name__)
