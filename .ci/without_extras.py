"""Check an installed skics in an environment that has none of the extras."""

import warnings
from importlib.resources import files
from importlib.util import find_spec

import skics

assert find_spec("matplotlib") is None
assert find_spec("statsmodels") is None
assert (files("skics") / "py.typed").is_file()

pbc = skics.datasets.load_pbc_visits()
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    table = skics.diagnostics.compare_methods(pbc.data, pbc.target, groups=pbc.groups)
assert "mixed" not in table
assert "statsmodels" in str(caught[0].message)
print("skics", skics.__version__, "works with no extras")
