"""Many peers as rows of arrays, so that one numpy call does the same work for all of them."""
