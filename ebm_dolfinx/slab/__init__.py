"""The equations of one time slab, and its ledger."""
