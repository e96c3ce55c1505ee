"""`fit`, its engines, and point estimates."""
