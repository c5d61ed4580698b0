"""Gets a bench its proof, and says what that covers and permits."""
