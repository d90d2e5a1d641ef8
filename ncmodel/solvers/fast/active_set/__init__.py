"""Newton's method for f + h with nothing coupled: on the face of h where the point lies, in a working set."""
