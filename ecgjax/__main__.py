"""`python -m ecgjax`, for notebooks and others whose PATH lacks the command."""

from ecgjax.cli._main import main

if __name__ == "__main__":
    main()
