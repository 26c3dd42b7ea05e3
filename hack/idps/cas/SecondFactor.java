package casrecipe;

import org.apereo.cas.authentication.AbstractMultifactorAuthenticationProvider;
import org.apereo.cas.authentication.MultifactorAuthenticationProvider;
import org.springframework.context.annotation.Bean;
import org.springframework.context.annotation.Configuration;

/** A multifactor provider that no user can satisfy. Whether to ask for it is CAS's own decision. */
@Configuration(proxyBeanMethods = false)
public class SecondFactor {
    @Bean
    MultifactorAuthenticationProvider unsatisfiableProvider() {
        var provider = new AbstractMultifactorAuthenticationProvider() {
            @Override
            public String getFriendlyName() {
                return "Second factor";
            }
        };
        provider.setId("mfa-test");
        return provider;
    }
}
