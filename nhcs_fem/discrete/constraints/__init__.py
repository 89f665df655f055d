"""What holds a body: held values, rollers and periodic ties, and what happens where nothing does."""
