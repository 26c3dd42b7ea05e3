// Loads a folder with CAS 7.2's registry, and asks each access strategy what CAS 7 would ask it for a request.
// Arguments: the folder, "scripting" or "none", and a JSON file of questions. It prints the answers as a line of JSON.
import com.fasterxml.jackson.databind.ObjectMapper
import org.apereo.cas.services.JsonServiceRegistry
import org.apereo.cas.services.RegisteredServiceAccessStrategyRequest
import org.apereo.cas.services.replication.NoOpRegisteredServiceReplicationStrategy
import org.apereo.cas.services.resource.DefaultRegisteredServiceResourceNamingStrategy
import org.apereo.cas.util.io.WatcherService
import org.apereo.cas.util.scripting.ExecutableCompiledScriptFactory
import org.apereo.cas.util.spring.ApplicationContextProvider
import org.opensaml.core.config.InitializationService
import org.opensaml.core.xml.config.XMLObjectProviderRegistrySupport
import org.opensaml.core.xml.util.XMLObjectSupport
import org.springframework.context.support.StaticApplicationContext
import org.springframework.core.io.FileSystemResource
import org.springframework.mock.web.MockHttpServletRequest
import org.springframework.web.context.request.RequestContextHolder
import org.springframework.web.context.request.ServletRequestAttributes

/** Stands in for 7.2's scripting module. It starts 7.2's watcher as that does, and CAS 7.0's classes run the script. */
def addScriptingModule() {
    def loader = new GroovyClassLoader(getClass().classLoader)
    loader.parseClass('''
        import org.apereo.cas.util.scripting.*

        class Factory implements ExecutableCompiledScriptFactory {
            @Delegate ExecutableCompiledScriptFactory unused = [getInlineScript: { Optional.empty() }] as ExecutableCompiledScriptFactory

            ExecutableCompiledScript fromResource(org.springframework.core.io.Resource resource) {
                new org.apereo.cas.util.io.FileWatcherService(resource.getFile(), { file -> }).start(resource.filename)
                def script = new WatchableGroovyScriptResource(resource, false)
                script.failOnError = false
                def compiled
                compiled = [
                    setFailOnError: { compiled },
                    execute: { String method, Class type, Object[] arguments -> script.execute(method, type, false, arguments) },
                ] as ExecutableCompiledScript
            }
        }
    ''')
    def folder = File.createTempDir()
    folder.deleteOnExit()
    def services = new File(folder, "META-INF/services/$ExecutableCompiledScriptFactory.name")
    services.parentFile.mkdirs()
    services.text = 'Factory'
    loader.addClasspath(folder.path)
    Thread.currentThread().contextClassLoader = loader
}

def ask(service, question) {
    def http = new MockHttpServletRequest()
    http.addParameters(question.parameters ?: [:])
    http.setAttribute('org.springframework.web.servlet.HandlerMapping.bestMatchingPattern', question.route)
    RequestContextHolder.requestAttributes = new ServletRequestAttributes(http)
    if (question.body) {
        XMLObjectSupport.unmarshallFromReader(XMLObjectProviderRegistrySupport.parserPool, new StringReader(question.body))
    }
    def strategy = service.accessStrategy
    def user = RegisteredServiceAccessStrategyRequest.builder().principalId('casuser').attributes(question.user).build()
    try {
        return strategy.isServiceAccessAllowed(service, null) && strategy.isServiceAccessAllowedForSso(service) && strategy.authorizeRequest(user)
    } catch (Exception error) {
        return error.getClass().simpleName
    }
}

def (folder, module, questions) = args
if (module == 'scripting') {
    addScriptingModule()
}
InitializationService.initialize()
def context = new StaticApplicationContext()
context.refresh()
ApplicationContextProvider.holdApplicationContext(context)
def registry = new JsonServiceRegistry(new FileSystemResource(folder), WatcherService.noOp(), context,
    new NoOpRegisteredServiceReplicationStrategy(), new DefaultRegisteredServiceResourceNamingStrategy(), [])
def json = new ObjectMapper()
// Each question is for a newly loaded definition, as after a reload.
def answers = json.readValue(new File(questions), Map).collectEntries { name, question ->
    [name, ask(registry.load().find { it.name == question.service }, question)]
}
def exclusive = registry.load().findAll { it.accessStrategy.delegatedAuthenticationPolicy.exclusive }*.name
def watchers = Thread.allStackTraces.keySet().count { it.name.startsWith('FileSystemWatch') }
println json.writeValueAsString([answers: answers, exclusive: exclusive, watchers: watchers])
System.exit(0)
