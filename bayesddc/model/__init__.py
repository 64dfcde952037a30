"""What the user wrote, validated and compiled to primitives."""
