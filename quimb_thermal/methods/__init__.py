"""The two methods: purifications, and METTS in `sampling`."""
