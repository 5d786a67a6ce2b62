def document(image):
    return {}
