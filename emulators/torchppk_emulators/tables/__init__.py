"""What the user gives an emulator, read and checked: the runs to fit, and the inputs to predict at."""
