"""The functions that scripts call, each a whole job from files to an answer."""
