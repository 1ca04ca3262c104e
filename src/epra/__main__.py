import sys

from epra.cli import main

sys.exit(main())
