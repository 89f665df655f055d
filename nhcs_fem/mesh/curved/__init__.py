"""The real, curved boundary that a mesh of straight cells stands for."""
