"""`python -m gradnet_platform` is the `gradnet` command."""

from gradnet_platform._cli import main

main()
