"""Values from every state of a large chain at once, by its backward equations."""
