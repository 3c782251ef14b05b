import importlib
import json
import pkgutil
import sys

import measures

every = [module.name for module in pkgutil.iter_modules(measures.__path__)]
names = sys.argv[1:] or [name for name in every if not name.startswith("_")]
print(json.dumps([row for n in names for row in importlib.import_module(f"measures.{n}").rows()]))
