"""What a user owns: projects, their clips, and the edits and captions on their timeline."""
