"""Interior-point steps, for when SDCA makes slow progress."""
