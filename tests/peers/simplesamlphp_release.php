<?php
// Prints the names of the attributes that SimpleSAMLphp would release. Arguments: an SP's XML file, and a user's attribute names.
require '/usr/share/simplesamlphp/lib/_autoload.php';
\SimpleSAML\Configuration::loadFromArray(['logging.handler' => 'stderr'], '[ARRAY]', 'simplesaml');
$state = [
    'Attributes' => array_fill_keys(array_slice($argv, 2), ['value']),
    'Source' => [],
    'Destination' => \SimpleSAML\Metadata\SAMLParser::parseFile($argv[1])->getMetadata20SP(),
];
$config = [];
(new \SimpleSAML\Module\core\Auth\Process\AttributeLimit($config, null))->process($state);
echo implode("\n", array_keys($state['Attributes']));
