"""The allocator of the `pooled` filter, and what carries its grants to the agents."""
