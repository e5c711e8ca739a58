"""Runs the command line as `python -m detmon`."""

from detmon.cli import main

if __name__ == "__main__":
    main()
