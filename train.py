"""The Lightning CLI: python train.py fit|validate|test|predict --config configs/NAME.yaml"""

import sys

from itgtorch.cli.fit import run_lightning
from itgtorch.cli.main import guarded

if __name__ == "__main__":
    sys.exit(guarded(run_lightning, sys.argv[1:]))
