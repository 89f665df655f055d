"""`python -m nhcs_fem` is the `nhcs` command."""

from nhcs_fem.cli import main

if __name__ == "__main__":
    main()
