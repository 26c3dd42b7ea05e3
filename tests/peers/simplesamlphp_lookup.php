<?php
// Prints an SP's first ACS as SimpleSAMLphp reads it. Arguments: a metadata source as JSON, and the entityID.
require '/usr/share/simplesamlphp/lib/_autoload.php';
\SimpleSAML\Configuration::loadFromArray(['logging.handler' => 'stderr'], '[ARRAY]', 'simplesaml');
$source = \SimpleSAML\Metadata\MetaDataStorageSource::getSource(json_decode($argv[1], true));
echo $source->getMetaData($argv[2], 'saml20-sp-remote')['AssertionConsumerService'][0]['Location'] ?? 'unknown';
