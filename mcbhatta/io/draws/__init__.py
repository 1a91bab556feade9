"""Files of posterior draws. `load` tells their format, and each other file reads one."""
