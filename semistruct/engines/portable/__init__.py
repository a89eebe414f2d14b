"""Rules as JAX loops. They are the definition: any device, any semiring, any derivative."""
