"""The back ends: where arrays live, and how they are multiplied, reduced and projected."""
