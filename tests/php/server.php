<?php
// Not REDCap: it notes what real PHP made of each request, and answers just enough.

file_put_contents(getenv('SEEN'), json_encode([
    'post' => $_POST,
    'get' => $_GET,
    'size' => (int) $_SERVER['CONTENT_LENGTH'],
    'limits' => [ini_get('max_input_vars'), ini_get('post_max_size')],
    'files' => array_map(fn ($f) => [$f['name'], sha1_file($f['tmp_name'])], $_FILES),
]) . "\n", FILE_APPEND | LOCK_EX);

$token = $_POST['token'] ?? '';
$content = $_POST['content'] ?? '';

if ($token === '') {
    http_response_code(403);
    echo '{"error":"You do not have permissions to use the API"}';
} elseif ($content === 'metadata') {
    $field = fn ($name) => ['field_name' => $name, 'form_name' => 'f', 'field_type' => 'text'];
    echo json_encode([$field('id'), $field('note')]);
} elseif ($content === 'project') {
    echo '{"project_id":1,"is_longitudinal":0,"has_repeating_instruments_or_events":0}';
} elseif (($_POST['action'] ?? '') === 'delete') {
    echo count($_POST['records']);
} elseif ($token === 'store') {
    store();
} elseif (isset($_POST['data'])) {
    echo json_encode(array_column(json_decode($_POST['data'], true), 'id'));
} elseif ($content === 'record' || $content === 'report') {
    export($content, $token);
} elseif ($content === '') {
    echo json_encode([['record' => urldecode($_POST['record'])]]);
}

// Keeps what is imported, and reads and writes CSV with PHP's own functions.
function store(): void
{
    $file = getenv('SEEN') . '.rows';
    $rows = is_file($file) ? json_decode(file_get_contents($file), true) : [];
    $csv = $_POST['format'] === 'csv';
    if (isset($_POST['data'])) {
        $new = $csv ? read_csv($_POST['data']) : json_decode($_POST['data'], true);
        foreach ($new as $row) {
            $rows[$row['id']] = ['id' => $row['id'], 'note' => $row['note'] ?? ''];
        }
        file_put_contents($file, json_encode($rows));
        echo json_encode(array_column($new, 'id'));
        return;
    }
    ksort($rows);
    $rows = array_values(array_filter($rows, fn ($r) => in_array($r['id'], $_POST['records'] ?? [$r['id']], true)));
    if (isset($_POST['fields'])) {
        echo json_encode(array_map(fn ($row) => ['id' => $row['id']], $rows));
    } elseif ($csv) {
        $out = fopen('php://output', 'w');
        foreach ([['id', 'note'], ...$rows] as $row) {
            fputcsv($out, $row, ',', '"', '\\');
        }
    } else {
        echo json_encode($rows);
    }
}

function read_csv(string $text): array
{
    fwrite($in = fopen('php://memory', 'w+'), $text);
    rewind($in);
    $next = fn () => fgetcsv($in, null, $_POST['csvDelimiter'], '"', '\\');
    for ($header = $next(), $rows = []; $cells = $next();) {
        $rows[] = array_combine($header, $cells);
    }
    return $rows;
}

// Runs out of memory after the third record of a batch. The token says how errors are shown.
function export(string $content, string $token): void
{
    ini_set('display_errors', $token === 'hidden' ? '0' : '1');
    ini_set('html_errors', $token === 'html' ? '1' : '0');
    $ids = $_POST['records'] ?? array_map('strval', range(1, 8));
    if ($content === 'record' && isset($_POST['fields'])) {
        echo json_encode(array_map(fn ($id) => ['id' => $id], $ids));
        return;
    }
    $csv = $_POST['format'] === 'csv';
    echo $csv ? "id,note\n" : '[';
    foreach ($ids as $n => $id) {
        if ($n === 3) {
            flush();
            ini_set('memory_limit', '8M');
            str_repeat('x', 1 << 26);
        }
        echo $csv ? "$id,n$id\n" : ($n ? ',' : '') . json_encode(['id' => $id, 'note' => "n$id"]);
    }
    echo $csv ? '' : ']';
}
