"""Times models, beside ncnn and across kernel variants."""
