"""``python -m adaptvr`` is the command line."""

from adaptvr._command_line import main

if __name__ == "__main__":
    raise SystemExit(main())
