"""The sampling loop, its error bars, the random inputs and designs that it draws from, and users' own draws."""
