"""What the gate is made of, how the operator looks at it, and what a login can be promised there."""
