"""The headers of the dictionary that REDCap's web page gives and takes."""

# The API's name, the page's header, and how that header begins in every version.
_COLUMNS = (
    ("field_name", "Variable / Field Name", "variable"),
    ("form_name", "Form Name", "form name"),
    ("section_header", "Section Header", "section header"),
    ("field_type", "Field Type", "field type"),
    ("field_label", "Field Label", "field label"),
    ("select_choices_or_calculations", "Choices, Calculations, OR Slider Labels", "choices"),
    ("field_note", "Field Note", "field note"),
    (
        "text_validation_type_or_show_slider_number",
        "Text Validation Type OR Show Slider Number",
        "text validation type",
    ),
    ("text_validation_min", "Text Validation Min", "text validation min"),
    ("text_validation_max", "Text Validation Max", "text validation max"),
    ("identifier", "Identifier?", "identifier"),
    ("branching_logic", "Branching Logic (Show field only if...)", "branching logic"),
    ("required_field", "Required Field?", "required field"),
    ("custom_alignment", "Custom Alignment", "custom alignment"),
    ("question_number", "Question Number (surveys only)", "question number"),
    ("matrix_group_name", "Matrix Group Name", "matrix group name"),
    ("matrix_ranking", "Matrix Ranking?", "matrix ranking"),
    ("field_annotation", "Field Annotation", "field annotation"),
)
WEB_HEADERS = {name: header for name, header, _ in _COLUMNS}


def api_name(header: str) -> str:
    """For a header of either kind."""
    header = header.strip().lower()
    return next((name for name, _, start in _COLUMNS if header.startswith(start)), header)
