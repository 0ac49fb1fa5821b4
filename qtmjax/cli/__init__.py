"""The command line, one thin file a command. JAX is imported only once a command runs."""
