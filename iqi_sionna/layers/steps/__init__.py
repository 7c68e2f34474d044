"""The steps that several families of receivers share."""
