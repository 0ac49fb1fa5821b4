"""The physics: pure steps that give the next state and the heat drawn from each bath."""
