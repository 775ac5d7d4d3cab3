"""All that only the paper's expanded state needs: its ensemble, its truncation, its loss and its solver."""
