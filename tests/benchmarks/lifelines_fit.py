"""Time lifelines on a stored table. It runs alone, as lifelines may need an older pandas."""

import json
import sys
import time
import warnings

import pandas as pd
from lifelines import CoxPHFitter

warnings.simplefilter("ignore")
table, start = pd.read_csv(sys.argv[1]), time.perf_counter()
model = CoxPHFitter().fit(table, "time", "event", weights_col="w", cluster_col="id", robust=True)
print(json.dumps([time.perf_counter() - start, model.params_.tolist()]))
