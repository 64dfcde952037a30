"""What a posterior, or the histories alone, say about types and hidden states."""
