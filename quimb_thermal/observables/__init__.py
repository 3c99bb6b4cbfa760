"""What can be measured, and how it is measured on a purification or a METTS alike."""
