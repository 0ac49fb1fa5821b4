"""Training the agent of one task: acting, updating, and cutting periods from its policy."""
