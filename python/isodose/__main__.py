"""`python -m isodose` runs the `isodose` command, whether or not it is on the PATH."""

import subprocess
import sys

from ._errors import Error
from ._local import program

try:
    sys.exit(subprocess.call([program(), *sys.argv[1:]]))
except Error as error:
    sys.exit(f"error: {error}")
except KeyboardInterrupt:
    sys.exit(130)
