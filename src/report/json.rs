//! Results as JSON: indented, with each list of numbers on one line.

use serde::Serialize;
use serde_json::Value;

pub fn text(results: &impl Serialize) -> String {
    let mut text = String::new();
    write(&serde_json::to_value(results).expect("a result has only text keys"), "\n", &mut text);
    text + "\n"
}

/// Follows a path such as `energy_j.total`.
pub fn find<'a>(value: &'a Value, path: &str) -> Option<&'a Value> {
    path.split('.').try_fold(value, |value, key| value.get(key))
}

fn write(value: &Value, line_start: &str, text: &mut String) {
    let (brackets, members): (_, Vec<_>) = match value {
        Value::Object(fields) if !fields.is_empty() => (
            ['{', '}'],
            fields
                .iter()
                .map(|(key, value)| (format!("{}: ", Value::from(key.as_str())), value))
                .collect(),
        ),
        Value::Array(items) if items.iter().any(Value::is_object) => {
            (['[', ']'], items.iter().map(|it| (String::new(), it)).collect())
        }
        _ => return text.push_str(&value.to_string()),
    };
    let inner = format!("{line_start}  ");
    for (index, (key, value)) in members.into_iter().enumerate() {
        text.push(if index == 0 { brackets[0] } else { ',' });
        text.extend([inner.as_str(), &key]);
        write(value, &inner, text);
    }
    text.push_str(line_start);
    text.push(brackets[1]);
}
