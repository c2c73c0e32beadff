"""What the compiler did with a program, and what looks wrong in it."""
