"""The largest input that is accepted, set well above real use, and the cut-offs of the defaults."""

MAX_ARMS = 20
MAX_CLASSES = 20
MAX_PROXIES = 50
MAX_LEVELS = 100
"""Levels of a categorical proxy, an ordinal outcome or a ``support_by`` column."""
MAX_COLUMNS = 500
"""Columns of one design, other than its sites'."""
MANY_SITES, MAX_SITES = 16, 5000
"""Levels of the one factor in a treatment or outcome model whose indicators are never written out."""
MAX_COUNT = 999_999_999
"""The observations that ``freq_weights`` stand for: the most from which NumPy draws without replacement."""

MAX_SUBGROUPS = 50
MAX_KEPT_VALUES = 60
"""The constants of one term, or the words of a column inside it, that outlast ``remove_data``."""

FEW_VALUES = 10
"""A numeric column with no more distinct values than this is categorical by default."""
