"""How sparse a model should be, and how far its selection can be trusted."""
