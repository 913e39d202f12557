"""A seeded hunt for false certificates, among small games with known answers."""
