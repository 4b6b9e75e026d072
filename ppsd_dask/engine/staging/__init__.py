"""Results that are built piece by piece in a store, so that any worker can add to them and a rerun goes on."""
