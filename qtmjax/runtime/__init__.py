"""Running the method: compiling ahead, devices, checkpoints, progress and estimates."""
